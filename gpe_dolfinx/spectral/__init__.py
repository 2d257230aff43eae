"""`sp2`: Strang splitting with fast transforms, on the nodes of a box."""
