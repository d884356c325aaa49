import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

NUMERIC = {
    ta.DouglasRachford: {"step": 0.7, "relaxation": 1.3},
    ta.ADMM: {"penalty": 1.5, "relaxation": 0.8},
    ta.ProximalADMM: {"penalty": 3.0, "dual_step": 1.2, "proximal": 0.4},
    ta.VariableMetricADMM: {"penalty": 3.0, "dual_step": 0.9, "proximal": 0.4},
    ta.SequentialADMM: {"penalty": 3.0, "proximal": 2.0, "inertia": 0.2},
    ta.InertialADMM: {"penalty": 6.0, "dual_step": 1.1, "inertia": 0.3},
}
every_solver = pytest.mark.parametrize("kind", NUMERIC, ids=lambda kind: kind.__name__)


def data(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return tuple(torch.randn(*shape, generator=generator, dtype=dtype) / 2 for shape in ((5, 7), (3, 5)))


def regression(prior=None, dtype=torch.float64):
    return ta.Composite(fn.LeastSquares(*data(dtype)), prior or fn.MCP(0.1, 3.0))


def shaken(network, size=0.3):
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for offset in network.offsets.values():
            offset.copy_(size * torch.randn(offset.shape, generator=generator))
    return network


def learning_all(kind, words=None, stages=4, **options):
    solver = kind(**NUMERIC[kind]) if words is None else kind(**{next(iter(NUMERIC[kind])): words})
    return ta.Unrolled(solver, stages, list(NUMERIC[kind]), **options)


def close(first, second, tol=1e-12):
    torch.testing.assert_close(first, second, rtol=tol, atol=tol)


@every_solver
@pytest.mark.parametrize("tied", [False, True])
def test_untrained_network_is_the_solvers_first_iterations(kind, tied):
    solution = learning_all(kind, tied=tied, keep_stages=True)(regression())
    for count, x in enumerate(solution.stages, 1):
        expected = kind(**NUMERIC[kind], tol=0, max_iter=count)(regression())
        close(x, expected.x)
    for field in ("x", "dual", "residual", "objective", "status", "iterations"):
        close(getattr(solution, field), getattr(expected, field))


@every_solver
def test_parameters_that_start_switched_off_change_nothing_and_can_be_learned(kind):
    # SequentialADMM's inertia acts through its proximal term.
    first = dict(list(NUMERIC[kind].items())[: 2 if kind is ta.SequentialADMM else 1])
    network = ta.Unrolled(kind(**first), 4, list(NUMERIC[kind]))
    x = network(regression()).x
    close(x, kind(**first, tol=0, max_iter=4)(regression()).x)
    x.square().sum().backward()
    assert all(offset.grad.isfinite().all() and offset.grad.any() for offset in network.offsets.values())


def test_learned_inertia_starts_at_nesterovs_sequence():
    options = {"penalty": 6.0, "inertia": "nesterov"}
    network = ta.Unrolled(ta.InertialADMM(**options), 5, ["inertia"])
    close(network(regression()).x, ta.InertialADMM(**options, tol=0, max_iter=5)(regression()).x)


def test_stages_follow_a_transcription_with_their_own_steps_and_weights():
    (A, b), weights = data(), [0.3, 0.2, 0.05]
    solver = ta.DouglasRachford(step=0.7)
    network = shaken(ta.Unrolled(solver, 3, ["step", "relaxation"], per_stage={"weight": weights})).double()
    steps, relaxations = 0.7 * network.offsets["step"].exp(), 2 * network.offsets["relaxation"].sigmoid()
    s, pull = torch.zeros(3, 7).double(), 0
    for step, before, relaxation, weight in zip(steps, steps.roll(1), relaxations, weights, strict=True):
        s = s + (1 - step / before) * pull
        u = torch.linalg.solve(torch.eye(7) + step * A.T @ A, (s + step * b @ A).T).T
        v = (2 * u - s).sign() * ((2 * u - s).abs() - step * weight).relu()
        s, pull = s + relaxation * (v - u), u - s
    close(ta.layers.Lasso(A, 1.0, solver=network)(b), v)


@every_solver
@pytest.mark.parametrize("certified", [False, True])
def test_gradient_in_the_offsets_matches_finite_differences(kind, certified):
    network = shaken(learning_all(kind, "certified" if certified else None, stages=3, certified=certified)).double()
    names = [name for name, _ in network.named_parameters()]

    def output(*offsets):
        return torch.func.functional_call(network, dict(zip(names, offsets, strict=True)), (regression(),)).dual

    assert torch.autograd.gradcheck(output, tuple(network.parameters()), fast_mode=True)


@every_solver
@pytest.mark.parametrize("offset", [-1e4, 1e4])
def test_no_offset_leaves_the_domain(kind, offset):
    network = learning_all(kind, stages=1)
    nn.utils.vector_to_parameters(torch.full((len(network.offsets),), offset), network.parameters())
    (values,) = network.schedule(regression(dtype=torch.float32))
    # The constructor checks each domain.
    kind(**values)
    assert values.get("relaxation", 1) < 2


@every_solver
@pytest.mark.parametrize("words", [None, "auto"])
@pytest.mark.parametrize("size", [0.0, 1.0, 30.0])
def test_certified_network_is_covered_and_lowers_its_merit(kind, words, size):
    network = shaken(learning_all(kind, words, stages=2, certified=True), size)
    assert network.guarantee(regression()).holds, network.guarantee(regression())
    with torch.no_grad():
        merit = network.continued(tol=0, max_iter=25, history=True)(regression()).history["merit"]
    assert (merit.diff(dim=0) <= 1e-11 * merit[1:].abs()).all()


@pytest.mark.parametrize("scale", [1e-2, 1.0, 1e2])
def test_certified_steps_follow_the_operator(scale):
    A, b = data()
    operators = [fn.LeastSquares(scale * factor * A, b) for factor in (1, 5, 25)]
    network = ta.Unrolled(ta.DouglasRachford(step=1.0), 3, tied=True, certified=True, per_stage={"f": operators})
    for factor, values in zip((1, 5, 25), shaken(network, 3.0).schedule(regression()), strict=True):
        assert 0 < values["step"] < torch.linalg.matrix_norm(scale * factor * A, 2) ** -2


def test_certified_network_keeps_values_that_are_in_range():
    options = {"step": 0.05, "relaxation": 1.5}
    network = ta.Unrolled(ta.DouglasRachford(**options), 3, list(options), certified=True)
    close(network(regression()).x, ta.DouglasRachford(**options, tol=0, max_iter=3)(regression()).x)


@pytest.mark.parametrize("size", [0.0, 3.0])
def test_certified_peaceman_rachford(size):
    A, b = data()
    problem = ta.Composite(fn.LeastSquares(torch.cat([A, 2 * torch.eye(7)]), b.repeat(1, 3)[:, :12]), fn.L0(0.01))
    network = ta.Unrolled(ta.ADMM(relaxation=2.0), 2, ["penalty", "relaxation"], certified=True)
    assert shaken(network, size).guarantee(problem).holds


@pytest.mark.parametrize("kind", [ta.ADMM, ta.ProximalADMM, ta.VariableMetricADMM])
def test_convex_problem_with_no_nonconvex_range_is_certified(kind):
    layer = ta.layers.TVDenoise(0.1, solver=shaken(learning_all(kind, "auto", certified=True), 5.0))
    assert layer.solve(data()[0]).guarantee.holds


@pytest.mark.parametrize("options", [{"certified": True}, {"words": "certified"}])
def test_missing_range_is_an_error(options):
    y = data()[0][None]
    problem = ta.Composite(fn.SquaredL2(center=y), fn.L0(0.1), op.Gradient((5, 7)))
    with pytest.raises(ValueError, match=r"no certified range.*surjective"):
        learning_all(ta.ADMM, **options)(problem)


def test_guarantee_speaks_only_of_the_continued_run():
    bold = ta.Unrolled(ta.DouglasRachford(step=10.0), 3)(regression()).guarantee
    safe = ta.Unrolled(ta.DouglasRachford(step="certified"), 3)(regression()).guarantee
    assert safe.holds
    assert not bold.holds
    assert str(safe).startswith("For the continued run")


@every_solver
def test_continued_run_reaches_the_solution_and_its_gradient(kind):
    A, b = data()
    A, b = A.T.requires_grad_(), b.repeat(1, 2)[:, :7]
    network = shaken(learning_all(kind, "auto", per_stage={"weight": [0.5, 0.3, 0.2, 0.1]}), 0.1)
    solution = ta.layers.Lasso(A, 9.0, solver=network.continued(tol=1e-9)).solve(b)
    expected = ta.layers.Lasso(A, 0.1)(b)
    assert solution.converged.all()
    close(solution.x, expected, 1e-7)
    close(*(torch.autograd.grad(x.square().sum(), A)[0] for x in (solution.x, expected)), 1e-6)


@every_solver
def test_continuing_and_warm_starting_are_more_tied_stages(kind):
    short, long = (shaken(learning_all(kind, "auto", stages, tied=True)) for stages in (3, 6))
    problem = regression(fn.L1(0.1))
    close(short(problem, short(problem)).x, long(problem).x)
    close(short.continued(tol=0, max_iter=3)(problem).x, long(problem).x)


def test_auto_is_the_same_network_in_any_units():
    (A, b), network = data(), shaken(learning_all(ta.DouglasRachford, "auto"))
    close(*(ta.layers.Lasso(c * A, 0.1 * c * c, solver=network)(c * b) for c in (1.0, 1e3)), 1e-10)


def test_all_parameters_exist_at_construction_and_get_gradients():
    (A, b), prior = data(), fn.MCP(nn.Parameter(torch.tensor(0.05)), 3.0)
    layer = ta.layers.SparseCode(A, prior, solver=ta.Unrolled(ta.DouglasRachford(), 3, per_stage={"prior": prior}))
    before = list(layer.parameters())
    layer(b).square().sum().backward()
    assert len(before) == len(list(layer.parameters())) == 4
    assert all(parameter.grad.any() for parameter in before)


@every_solver
def test_own_copies_start_as_the_shared_network(kind):
    A, b = data()
    A = nn.Parameter(A)
    own, shared = (learning_all(kind, "auto", per_stage=names) for names in ({"A": A}, None))
    own, shared = (ta.layers.Lasso(A, 0.1, solver=network)(b) for network in (own, shared))
    close(own, shared)


def test_stages_share_the_factorisation_of_what_they_share(monkeypatch):
    calls = []
    for name in ("eigh", "svd"):
        original = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda *a, f=original, **k: calls.append(f) or f(*a, **k))
    A, b = data()
    ta.layers.Lasso(A, 0.1, solver=ta.Unrolled(ta.ADMM(), 4, per_stage={"weight": [0.4, 0.3, 0.2, 0.1]}))(b)
    assert len(calls) == 1


def test_stages_keep_the_leading_axes_and_a_bad_sample_to_itself():
    A, b = data()
    layer = ta.layers.Lasso(A, 0.1, solver=ta.Unrolled(ta.DouglasRachford(), 3, keep_stages=True))
    batch = torch.stack([b, b])
    batch[1, 2, 0] = float("nan")
    solution = layer.solve(batch)
    assert solution.status.tolist() == [[1, 1, 1], [1, 1, ta.Status.NON_FINITE]]
    assert solution.stages[0][1, 2].isnan().all()
    close(solution.stages[-1][0], layer(b))
    sum(x.nansum() for x in solution.stages).backward()
    assert layer.solver.offsets["step"].grad.isfinite().all()


class HostReads(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not any(name in str(function) for name in ("_local_scalar_dense", "nonzero", "aten.equal")), function
        return function(*args, **(kwargs or {}))


@every_solver
@pytest.mark.parametrize(("words", "certified"), [(None, False), ("auto", False), ("certified", False), ("auto", True)])
def test_no_host_read(kind, words, certified):
    network, problem = learning_all(kind, words, stages=2, certified=certified), regression()
    with HostReads():
        network(problem).x.sum().backward()


def test_is_an_ordinary_module():
    (A, b), weight = data(), nn.Parameter(torch.tensor(0.1))

    def make():
        return ta.layers.Lasso(A, weight, solver=ta.Unrolled(ta.ADMM(), 3, per_stage={"weight": weight}))

    layer, fresh, file = make(), make(), io.BytesIO()
    shaken(layer.solver)
    torch.save(layer.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(b), layer(b))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ta.Unrolled(ta.DouglasRachford(), 3, ["stepp"]), ValueError, "'stepp'.*only 'step', 'relaxation'"),
        (lambda: ta.Unrolled(ta.ADMM(), 3, ["inertia"]), ValueError, "only 'penalty', 'relaxation'"),
        (lambda: ta.Unrolled(ta.InertialADMM(), 3, "step"), ValueError, "only 'penalty', 'dual_step', 'inertia'"),
        (lambda: ta.Unrolled(ta.ADMM(), 3, True), TypeError, "list of names"),
        (lambda: ta.Unrolled(ta.ADMM(), 0), ValueError, "stages must be a positive integer"),
        (lambda: ta.Unrolled(ta.ADMM, 3), TypeError, "instance"),
        (lambda: ta.Unrolled(ta.ADMM(adaptive=True), 3), ValueError, "adaptive=True"),
        (lambda: ta.Unrolled(ta.ADMM(), 3, backward="implicit"), ValueError, "'checkpoint'"),
        (lambda: ta.Unrolled(ta.ADMM(), 3, per_stage={"g": fn.L1(1.0)}), TypeError, "nothing to learn"),
        (lambda: ta.Unrolled(ta.ADMM(), 3, per_stage={"g": [fn.L1(1.0)]}), ValueError, "1 entries.*3 stages"),
        (lambda: ta.Unrolled(ta.ADMM(), 1, per_stage={"h": [fn.L1(1.0)]})(regression()), ValueError, "only g, f, A"),
        (lambda: ta.Unrolled(ta.ADMM(), 1, per_stage={"g": [1.0]})(regression()), TypeError, "is a module"),
        (lambda: ta.Unrolled(ta.ADMM(), 3)([regression()]), ValueError, "list of 1"),
        (lambda: ta.Unrolled(ta.ADMM(), 3).continued(penalty=1.0), TypeError, "takes tol"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_each_block_learns_its_own_weight_and_a_full_splitting_stays_semidefinite():
    solver = ta.VariableMetricADMM(penalty=1.0, proximal=(0.5, ta.FullSplitting(t=1.5)))
    network = shaken(ta.Unrolled(solver, 6, ["penalty", "proximal"]), 1.0)
    for values, offsets in zip(network.schedule(regression()), network.offsets["proximal"].double(), strict=True):
        close(values["proximal"][0], 0.5 * offsets[:1].exp())
        close(values["proximal"][1], (1.5 * offsets[1:].exp()).maximum(values["penalty"]))


@pytest.mark.parametrize("kind", [ta.DouglasRachford, ta.ADMM])
def test_continued_nonconvex_run_keeps_the_last_step(kind):
    network = shaken(learning_all(kind, "auto", certified=True))
    with torch.no_grad():
        solution = network.continued(tol=1e-6)(regression())
    name, value = next(iter(network.schedule(regression())[-1].items()))
    assert solution.converged.all()
    assert solution.guarantee.holds
    close(getattr(solution.state, name), value)


@pytest.mark.parametrize(
    ("layer", "kind"),
    [
        (lambda solver: ta.layers.TVDenoise(0.1, solver=solver), ta.VariableMetricADMM),
        (lambda solver: ta.layers.Deblur(torch.ones(2, 2) / 4, 0.1, solver=solver), ta.ADMM),
        (lambda solver: ta.layers.RobustPCA(solver=solver), ta.ADMM),
        (lambda solver: ta.layers.NMF(2, solver=solver), ta.InertialADMM),
        (lambda solver: ta.layers.LatentLRR(0.1, solver=solver), ta.InertialADMM),
        (lambda solver: ta.layers.GraphicalLasso(0.1, solver=solver), ta.ADMM),
    ],
)
def test_is_the_solver_of_any_layer(layer, kind):
    matrix = (data()[0] @ data()[0].T).abs().requires_grad_()
    network = ta.Unrolled(kind(penalty=2.0), 3, keep_stages=True)
    solution = layer(network).solve(matrix)
    close(solution.x, layer(kind(penalty=2.0, tol=0, max_iter=3))(matrix))
    close(solution.stages[-1], solution.x)
    sum(x.sum() for x in solution.x).backward()
    assert matrix.grad.isfinite().all()
