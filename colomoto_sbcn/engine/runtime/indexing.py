"""Compile the indexing of an array without Python's counting from the end.

Numba tests each signed index for being negative. In kernels, which mostly follow one index to the
next, that test takes much of the time to compile and to run. So a kernel may count from the end
only by a constant. With ``NUMBA_BOUNDSCHECK=1``, any other negative index raises `IndexError`.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _DirectLower(Lower):  # type: ignore[misc]
    """Reads and writes the entries of an array directly, and leaves all else to Numba."""

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.typeof(value.name).dtype
        entry = self.context.unpack_value(self.builder, element, address)
        return self.context.cast(self.builder, entry, element, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._address(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        element = self.typeof(target.name).dtype
        entry = self.context.cast(
            self.builder, self.loadvar(value.name), self.typeof(value.name), element
        )
        return self.context.pack_value(self.builder, element, entry, address)

    def _address(self, array: Any, index: Any) -> Any:
        """Return the address of ``array[index]``, or None unless that is a single entry."""
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        is_tuple = isinstance(index_kind := self.typeof(index.name), types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        is_entry = isinstance(kind, types.Array) and (kind.layout, kind.ndim) == ("C", len(kinds))
        if not (is_entry and all(map(_counts_from_the_start, kinds))):
            return None
        model, fields = context.data_model_manager[kind], self.loadvar(array.name)
        given, offset = self.loadvar(index.name), None
        for axis, own_kind in enumerate(kinds):
            place = builder.extract_value(given, axis) if is_tuple else given
            place = context.cast(builder, place, own_kind, types.intp)
            if axis or context.enable_boundscheck:
                length = builder.extract_value(model.get(builder, fields, "shape"), axis)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, place, length, axis)
            offset = builder.add(builder.mul(offset, length), place) if axis else place
        return builder.gep(model.get(builder, fields, "data"), [offset], inbounds=True)


def _counts_from_the_start(kind: Any) -> bool:
    return isinstance(kind, types.Integer) and getattr(kind, "literal_value", 0) >= 0


@register_pass(mutates_CFG=True, analysis_only=False)
class _DirectLowering(NativeLowering):  # type: ignore[misc]
    _name = "colomoto_sbcn_lowering"
    lowering_class = _DirectLower


class KernelCompiler(Compiler):  # type: ignore[misc]
    """Compiles a kernel, with direct indexing."""

    def define_pipelines(self) -> Any:
        """Return Numba's own pipelines, with our last step in place of its own."""
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [
                (_DirectLowering if step is NativeLowering else step, description)
                for step, description in pipeline.passes
            ]
            pipeline.finalize()
        return pipelines
