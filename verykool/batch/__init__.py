"""Many lenses at once: `verykool batch`.

`sample` lists the lenses, and `engine` hands them to the Dask workers of `cluster`, which `jobs`
keeps in one of the `queues`. On a worker, `supervisor` watches over a `runner` process in which
`steps` models one lens, and `replacement` exchanges an old fit for a new one. `catalogue` and
`page` write what came of them all.
"""
