// gmsh -2 disc.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 6};
Physical Curve("wall", 1) = {1};
Physical Surface("inside", 1) = {1};
Mesh.MeshSizeMax = 0.35;
