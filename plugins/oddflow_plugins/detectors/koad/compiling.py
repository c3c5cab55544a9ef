"""How KOAD's kernels are compiled."""

import oddflow
from oddflow_plugins.maths.compiling import STEP

# Sums may be reordered, which lets them use vector instructions; NaN and infinity keep their meaning.
_OPTIONS = STEP | {"fastmath": {"reassoc", "contract"}}

from_python = oddflow.compiled(**_OPTIONS | {"no_cpython_wrapper": False})
step = oddflow.compiled(**_OPTIONS)
inlined = oddflow.compiled(**_OPTIONS, forceinline=True)
