"""The default solver: least pth to get close, then SQP on the errors themselves.

Read ``stages`` first: it holds every stage and every transition. ``loop`` evaluates one point a
trip and hands it there. The other files are the mathematics, which knows nothing of stages.
Section numbers are those of Nocedal and Wright, *Numerical Optimization*, second edition.
"""
