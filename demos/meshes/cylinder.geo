// gmsh -2 -order 2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2, 0, 0.05};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
cylinder() = Curve In BoundingBox{0.1, 0.1, -1, 0.3, 0.3, 1};
inlet() = Curve In BoundingBox{-1, -1, -1, 0.01, 1, 1};
outlet() = Curve In BoundingBox{2.19, -1, -1, 3, 1, 1};
walls() = Curve{:};
walls() -= {cylinder(), inlet(), outlet()};
Physical Curve("inlet", 1) = {inlet()};
Physical Curve("outlet", 2) = {outlet()};
Physical Curve("walls", 3) = {walls()};
Physical Curve("cylinder", 4) = {cylinder()};
Physical Surface("fluid", 1) = {3};
Field[1] = MathEval;
Field[1].F = "Min(0.003 + 0.16 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05), 0.012 + 0.012 * x^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
