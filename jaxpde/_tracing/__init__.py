"""The only room that knows jaxprs: one walk over them, the analyses that use it, and the cache of programs."""
