"""What `jaxsz check` measures on the devices at hand."""
