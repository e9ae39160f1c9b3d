"""The points, curves, surfaces and volumes of format 4, which carry the physical groups."""

from collections.abc import Iterator
from typing import NamedTuple

from .gmsh_sections import Numbers, Sections
from .refusals import Refusal

Key = tuple[int, int]  # an entity's dimension and number


class Entity(NamedTuple):
    groups: tuple[int, ...] = ()
    partitions: tuple[int, ...] = ()


def read_entities(sections: Sections) -> dict[Key, Entity] | None:
    """All entities, with the pieces that partitions cut them into. None if the file lists none."""
    if not sections.bodies.keys() & {"Entities", "PartitionedEntities"}:
        if sections.version == "4":
            raise Refusal("has format 4.0 but no $Entities. Save it in format 2.2 or 4.1.")
        return None
    entities: dict[Key, Entity] = {}
    if "Entities" in sections.bodies:
        entities.update(_listed(sections.numbers("Entities"), sections.version, False))
    if "PartitionedEntities" in sections.bodies:
        numbers = sections.numbers("PartitionedEntities")
        numbers.count()  # the number of partitions
        ghosts = numbers.counted(width=2)[::2]
        entities.update(_listed(numbers, sections.version, True))
        top = max((dimension for dimension, _ in entities), default=0)
        entities.update({(top, number): Entity() for number in ghosts})
    return entities


def require_all_partitions(entities: dict[Key, Entity], with_elements: set[Key]) -> None:
    top = max((dimension for dimension, _ in entities), default=0)
    has_groups = any(entity.groups for entity in entities.values())
    saved = [key for key, e in entities.items() if key[0] == top and (e.groups or not has_groups)]
    expected = {part for key in saved for part in entities[key].partitions}
    present = {part for key in saved if key in with_elements for part in entities[key].partitions}
    if present and present != expected:
        raise Refusal(
            f"holds only {len(present)} of {len(expected)} partitions. Save the whole mesh in one "
            "file, with Mesh.PartitionSplitMeshFiles = 0."
        )


def _listed(numbers: Numbers, version: str, partitioned: bool) -> Iterator[tuple[Key, Entity]]:
    for dimension, count in enumerate([numbers.count() for _ in range(4)]):
        for _ in range(count):
            (number,) = numbers.take("i").tolist()
            parent_dimension = numbers.take("i", 2)[0] if partitioned else dimension
            partitions = tuple(numbers.counted()) if partitioned else ()
            numbers.take("d", 3 if dimension == 0 and version == "4.1" else 6)  # its bounding box
            # A minus sign only reverses the entity.
            groups = tuple(dict.fromkeys(map(abs, numbers.counted())))
            if dimension > 0:
                numbers.counted()  # its boundary
            # A cut between partitions inherits the groups of what it cuts, but is not in them.
            is_cut = parent_dimension != dimension
            yield (dimension, number), Entity(() if is_cut else groups, partitions)
    numbers.finish()
