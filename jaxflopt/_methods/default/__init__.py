"""The default solver: least pth to get close, then SQP on the errors themselves.

Read ``stages`` first: it holds every stage and every transition. ``algorithm`` evaluates one
point a trip and hands it there. ``direction`` and ``verdict`` hold the steps of the two longest
stages. The other files are the mathematics, which knows nothing of stages.
A *whitened* vector z stands for the move ``factor @ z``; in z the Hessian estimate is the identity.
Section numbers are those of Nocedal and Wright, *Numerical Optimization*, second edition.
"""
