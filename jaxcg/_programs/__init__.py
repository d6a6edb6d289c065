"""A trace in, something callable out: its key, the cache, compiling, the single kernel and placement."""
