"""Simulation studies of variable selection in illness-death models with interval-censored onset.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that
`import simstudy` is quick.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
