// A disk of radius 10, in curved cells. Remake bucket.msh with: gmsh -2 bucket.geo
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 1;
Mesh.MeshSizeMax = 1;
Mesh.ElementOrder = 4;

Disk(1) = {0, 0, 0, 10};
Physical Surface("bucket", 1) = {1};
