// gmsh -2 tank.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Physical Curve("wall", 1) = {4};
Physical Curve("rigid", 2) = {1, 2};
Physical Curve("surface", 3) = {3};
Physical Surface("water", 1) = {1};
Mesh.MeshSizeMax = 0.08;
