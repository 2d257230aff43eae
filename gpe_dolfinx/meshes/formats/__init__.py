"""Serial readers that turn a mesh file into arrays, one module per format."""
