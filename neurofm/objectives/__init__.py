"""Pretraining objectives: modules that hold a backbone, and map a batch to a loss.

Each file registers its own. An objective's `NEEDS` names the attributes that it uses of a backbone,
and any backbone that has them can be trained by it.
"""

from neurofm.config.registry import Registry

OBJECTIVES = Registry(__name__)
