// gmsh -2 periodic_square.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2 * Pi, 2 * Pi};
Periodic Curve{2} = {4} Translate{2 * Pi, 0, 0};
Periodic Curve{3} = {1} Translate{0, 2 * Pi, 0};
Physical Surface("inside", 1) = {1};
Mesh.MeshSizeMax = 0.3;
