"""Descriptor systems, reduced to ordinary linear ones."""

from torchest.filters.descriptor.descriptor_filter import DescriptorResult, descriptor_filter

# Pickles of release 0.1 look for these here.
__all__ = ["DescriptorResult", "descriptor_filter"]
