# The filter for a model with E.
_target_: torchest.runner.algorithms.descriptor.descriptor_filter
method: exact # or svd, the reduced-order filter of Qin and Dai
