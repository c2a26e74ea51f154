"""The default solver: least pth to get close, then quadratic programmes on the errors themselves.

``loop`` evaluates one point a trip and hands it to the stage in ``opening``, ``search`` or
``closing`` that asked for it; ``planning`` then chooses the next step. ``docs/method.md`` gives the
whole in a page.
"""
