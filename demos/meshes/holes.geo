// gmsh -2 holes.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-10, -6, 0, 20, 12};
Disk(2) = {0, 3, 0, 1.3};
Disk(3) = {-0.5, -2.5, 0, 1.7};
Disk(4) = {4.5, 0.3, 0, 1.1};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2, 3, 4}; Delete;};
Physical Curve("wall", 1) = {Curve{:}};
Physical Surface("inside", 1) = {5};
Mesh.MeshSizeMax = 0.45;
