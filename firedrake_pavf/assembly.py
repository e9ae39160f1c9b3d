"""The assemblers under the name by which scripts time and trace them."""

from .backend.assembly import MatrixAssembler, ScalarAssembler, VectorAssembler

__all__ = ["MatrixAssembler", "ScalarAssembler", "VectorAssembler"]
