"""Differentiable simulation and feedback control of continuously measured quantum systems.

`__init__.pyi` lists the public interface. Its names load on first use, so that the command line
can answer before torch is imported.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
