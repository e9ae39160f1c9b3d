import firedrake

# PETSc takes Sphinx's options for its own, and would complain that they were not used.
firedrake.PETSc.Options()["options_left"] = False

project = "firedrake_pavf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = project
html_show_copyright = False
