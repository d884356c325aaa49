"""Hand-written derivatives: a forward and a backward become one `torch.autograd.Function`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated, levels, plain
from torch_admm._core.buffers import room
from torch_admm._core.host import eager, transformed
from torch_admm._core.internals import is_legacy_batched
from torch_admm._core.precision import exact_products, without_autocast

Gradients = Sequence[Tensor | None]
# From this many entries, a pass over a tensor costs more than the Python of a rule.
_LARGE = 2**15


def spare(temporary: Tensor, *operands: Tensor) -> Tensor | None:
    """An `out=` argument that reuses a temporary, unless a trace, a transform or a graph of the operands forbids it."""
    if not plain(temporary, *operands):
        return None
    # `is_grads_batched` runs a backward under an older vmap of its own.
    return None if any(map(is_legacy_batched, (temporary, *operands))) else temporary


class _Settings:
    """Keyword arguments as one object, which `torch.func` does not look inside."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values


class _FirstOrder(torch.autograd.Function):
    """Passes tensors on, and refuses to be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.message = f"{inputs[0]} has first derivatives only, and a second one was asked for."

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise NotImplementedError(ctx.message)


def _fit(gradient: Tensor, shape: torch.Size, is_complex: bool) -> Tensor:
    """A gradient of a broadcast input, brought back to that input's shape and field."""
    if gradient.is_complex() and not is_complex:
        gradient = gradient.real
    return gradient if gradient.shape == shape else gradient.sum_to_size(shape)


def rule(
    name: str,
    forward: Callable[..., Tensor],
    backward: Callable[..., Gradients],
    *,
    twice: bool = True,
    unsaved: tuple[int, ...] = (),
) -> Callable[..., Tensor]:
    """`forward`, with `backward` as its derivative in reverse mode, in forward mode and under `torch.func`.

    Args:
        name: What graphs and errors call it.
        forward: Maps tensors to one new tensor. It runs with no graph. Keyword arguments, for settings that are not
            tensors, go to both it and `backward`.
        backward: `backward(needs, grad, output, *inputs)` gives a gradient for each input, at the input's shape or
            one that it broadcasts to. It may give None where `needs` is False, and leave out trailing constants. It
            must be linear in `grad` and differentiable in it, since forward mode is its transpose.
        twice: Whether differentiating `backward` gives the right second derivatives. If not, they raise.
        unsaved: The positions in `(output, *inputs)` that `backward` does not read. They are not kept.
    """
    if not twice:
        # The output depends on every input, so a second derivative in any of them meets the refusal.
        unsaved = tuple(place for place in unsaved if place != 0)

    def keep(ctx: Any, arguments: tuple[Any, ...], output: Tensor) -> list[Tensor]:
        ctx.settings, inputs = arguments[0].values, arguments[1:]
        ctx.layouts = [(tensor.shape, tensor.is_complex()) for tensor in inputs]
        return [tensor for place, tensor in enumerate((output, *inputs)) if place not in unsaved]

    def pull(ctx: Any, needs: Sequence[bool], grad: Tensor, saved: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
        arguments: list[Tensor | None] = list(saved)
        for place in unsaved:
            arguments.insert(place, None)
        gradients = [*backward(needs, grad, *arguments, **ctx.settings), *[None] * len(needs)]
        return tuple(
            _fit(gradient, *layout) if need and gradient is not None else None
            for need, gradient, layout in zip(needs, gradients, ctx.layouts, strict=False)
        )

    def recall(ctx: Any) -> Sequence[Tensor]:
        saved = ctx.saved_tensors
        return saved if twice or not differentiated(*saved) else _FirstOrder.apply(name, *saved)

    class Traced(torch.autograd.Function):
        """Dynamo refuses a function with a `jvp`, so it gets this one."""

        generate_vmap_rule = True

        @staticmethod
        def forward(settings: _Settings, *inputs: Tensor) -> Tensor:
            return forward(*inputs, **settings.values)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            ctx.save_for_backward(*keep(ctx, inputs, output))

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> Any:
            return None, *pull(ctx, ctx.needs_input_grad[1:], grad, ctx.saved_tensors)

    class Eager(Traced):
        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            saved = keep(ctx, inputs, output)
            ctx.save_for_backward(*saved)
            ctx.save_for_forward(*saved)
            ctx.output = (output.shape, output.dtype, output.device)

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> Any:
            with exact_products(), without_autocast(grad.device):
                return None, *pull(ctx, ctx.needs_input_grad[1:], grad, recall(ctx))

        @staticmethod
        def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
            if levels("Jvp") > 1:
                # PyTorch runs this method with forward mode off, so the outer level would see a constant.
                raise NotImplementedError(f"{name} has no second derivative in forward mode twice. Use jacrev for one.")
            needs = [t is not None and (t.is_floating_point() or t.is_complex()) for t in tangents]
            saved, (shape, dtype, device) = recall(ctx), ctx.output

            def paired(grad: Tensor) -> Tensor:
                pairs = zip(pull(ctx, needs, grad, saved), tangents, strict=True)
                return torch.stack(
                    [(g.conj() * t).real.sum() for g, t in pairs if g is not None and t is not None]
                ).sum()

            return torch.func.grad(paired)(torch.zeros(shape, dtype=dtype, device=device))

    class Untransformed(torch.autograd.Function):
        """In this older style, which `torch.func` refuses, a call does not inspect the signature of `forward`."""

        @staticmethod
        def forward(ctx: Any, settings: _Settings, *inputs: Tensor) -> Tensor:
            output = forward(*inputs, **settings.values)
            Eager.setup_context(ctx, (settings, *inputs), output)
            return output

        backward, jvp = staticmethod(Eager.backward), staticmethod(Eager.jvp)

    for function in (Eager, Untransformed):
        function.__name__ = function._backward_cls.__name__ = name

    def apply(*inputs: Tensor, **settings: Any) -> Tensor:
        if not differentiated(*inputs):
            return forward(*inputs, **settings)
        if not torch.compiler.is_compiling():
            return (Eager if transformed() else Untransformed).apply(_Settings(settings), *inputs)
        # Dynamo inlines the forward if it sees no gradient, and would then miscount the arguments.
        if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
            return forward(*inputs, **settings)
        # It also refuses one tensor in two places.
        return Traced.apply(_Settings(settings), *(tensor.view_as(tensor) for tensor in inputs))

    return apply


def factor_gradient(grad: Tensor, x: Tensor, factor: Tensor) -> Tensor:
    """The gradient of a real `factor` of x. For one number it is a dot product, which writes no temporary."""
    if factor.numel() == 1 and grad.shape == x.shape and grad.dtype == x.dtype and spare(grad, x) is not None:
        return torch.vdot(x.reshape(-1), grad.reshape(-1)).reshape(factor.shape)
    return grad * x.conj()


def _add_scaled_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: None, factor: Tensor, direction: Tensor
) -> Gradients:
    return grad, factor_gradient(grad, direction, factor) if needs[1] else None, grad * factor if needs[2] else None


_add_scaled = rule("AddScaled", torch.addcmul, _add_scaled_backward, unsaved=(0, 1))


def add_scaled(x: Tensor, factor: Tensor, direction: Tensor) -> Tensor:
    """x + factor·direction for a real factor. Its backward makes two passes over memory, and `addcmul`'s five."""
    learned = eager() and factor.requires_grad and direction.numel() >= _LARGE
    if learned:
        return _add_scaled(x, factor, direction)
    return torch.addcmul(x, factor, direction, out=room(direction, x, factor))
