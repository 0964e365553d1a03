"""Many lenses at once: `verykool batch`.

`sample` lists the lenses, and `engine` hands them to the Dask workers of `cluster`. On a worker,
`supervisor` watches over a `runner` process in which `steps` models one lens. `catalogue` and
`page` write what came of them all.
"""
