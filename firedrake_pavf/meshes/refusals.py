"""Why a mesh file cannot be used."""


class Refusal(ValueError):
    """The rest of a sentence that starts with the name of the file."""


def damaged(finding: str) -> Refusal:
    return Refusal(f"is damaged: {finding}. Generate the mesh again.")


def parametric() -> Refusal:
    return Refusal("has parametric nodes. Save it with Mesh.SaveParametric = 0.")


def mixed_cells() -> Refusal:
    return Refusal(
        "must have one kind of cell, and no prisms or pyramids. Mesh it with simplices only."
    )
