"""Where compiled code is kept, and a word when there is none yet. Import this before numba."""

from service.compiling import cache

cache.provide()
