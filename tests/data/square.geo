// gmsh -2 square.geo
h = 0.75;
Point(1) = {0, 0, 0, h}; Point(2) = {Pi, 0, 0, h}; Point(3) = {2 * Pi, 0, 0, h};
Point(4) = {2 * Pi, 2 * Pi, 0, h}; Point(5) = {Pi, 2 * Pi, 0, h}; Point(6) = {0, 2 * Pi, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve(1) = {1, 2, 4, 5, 6};
Physical Curve(2) = {3};
Physical Surface(1) = {1};
Physical Surface(2) = {2};
