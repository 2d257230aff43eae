// An annulus with radii 2 and 6, in curved cells. Remake ring.msh with: gmsh -2 ring.geo
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 0.35;
Mesh.MeshSizeMax = 0.35;
Mesh.ElementOrder = 3;

Circle(1) = {0, 0, 0, 2};
Circle(2) = {0, 0, 0, 6};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};

Physical Curve("inner", 1) = {1};
Physical Curve("outer", 2) = {2};
Physical Surface("ring", 3) = {1};
