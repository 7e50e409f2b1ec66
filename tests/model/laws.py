"""A lopsided example of every distribution and transform of torch and Pyro."""

import pyro.distributions as dist
import torch
from pyro.distributions import transforms as tr
from pyro.distributions.torch_distribution import ExpandedDistribution

T = torch.tensor


def vector(*shape):
    loc = torch.linspace(-0.5, 0.8, torch.Size(shape).numel()).reshape(shape)
    return dist.Normal(loc, 0.8).to_event(len(shape))


def tril():
    return T([[2.0, 0.0], [-1.0, 0.5]])


def mvn(n):
    return dist.MultivariateNormal(torch.linspace(0.5, 1, n), torch.eye(n) + 0.3)


def hmm(family, *first):
    parts = mvn(1), T([[0.7]]), mvn(1), T([[1.5]]), mvn(1)
    return family(*first, *parts, duration=2)


def sine():
    return dist.SineBivariateVonMises(T(0.5), T(-1.0), T(2.0), T(3.0), T(1.0))


def with_scalars(**families):
    return {name: lambda n=name, p=p: getattr(dist, n)(*map(T, p)) for name, p in families.items()}


# Each is made on demand, in the default dtype of the moment.
EXACT = with_scalars(
    AffineBeta=(2.0, 5.0, -3.0, 10.0),
    AsymmetricLaplace=(1.0, 2.0, 0.5),
    Bernoulli=(0.2,),
    Beta=(0.7, 3.0),
    BetaBinomial=(2.0, 5.0, 9.0),
    Binomial=(12.0, 0.3),
    Categorical=([0.2, 0.5, 0.3],),
    Cauchy=(1.0, 2.0),
    Chi2=(3.0,),
    ContinuousBernoulli=(0.2,),
    Delta=(1.5,),
    Dirichlet=([0.5, 4.0, 2.0],),
    Empirical=([1.0, 5.0, 3.0], [0.0, 1.0, -1.0]),
    Exponential=(3.0,),
    ExtendedBetaBinomial=(2.0, 5.0, 9.0),
    ExtendedBinomial=(12.0, 0.3),
    FisherSnedecor=(5.0, 9.0),
    Gamma=(2.5, 3.0),
    GammaPoisson=(2.5, 0.4),
    GeneralizedPareto=(1.0, 2.0, 0.2),
    Geometric=(0.2,),
    Gumbel=(1.0, 2.0),
    HalfCauchy=(2.0,),
    HalfNormal=(2.0,),
    InverseGamma=(3.0, 2.0),
    Kumaraswamy=(2.0, 5.0),
    Laplace=(1.0, 2.0),
    LogNormal=(1.0, 0.5),
    Logistic=(1.0, 2.0),
    LogisticNormal=([0.5, -1.0], [1.0, 0.5]),
    LowRankMultivariateNormal=([1.0, -2.0], [[1.0], [3.0]], [0.25, 4.0]),
    MultivariateNormal=([1.0, -2.0], [[2.0, -1.0], [-1.0, 1.0]]),
    MultivariateStudentT=(3.0, [1.0, -2.0], [[2.0, 0.0], [-1.0, 0.5]]),
    NanMaskedMultivariateNormal=([1.0, -2.0], [[2.0, -1.0], [-1.0, 1.0]]),
    NanMaskedNormal=(1.0, 2.0),
    NegativeBinomial=(4.0, 0.6),
    Normal=(1.0, 2.0),
    OneHotCategorical=([0.2, 0.5, 0.3],),
    OneHotCategoricalStraightThrough=([0.2, 0.5, 0.3],),
    OrderedLogistic=(0.5, [-1.0, 0.0, 2.0]),
    Pareto=(2.0, 3.0),
    Poisson=(3.5,),
    ProjectedNormal=([1.0, -0.5],),
    SkewLogistic=(1.0, 2.0, 0.4),
    SoftLaplace=(1.0, 2.0),
    Stable=(1.5, 0.5, 2.0, 3.0),
    StableWithLogProb=(1.5, 0.5, 2.0, 3.0),
    StudentT=(3.0, 1.0, 2.0),
    Uniform=(-1.0, 3.0),
    Weibull=(2.0, 1.5),
) | {
    "ExpandedDistribution": lambda: ExpandedDistribution(dist.Gamma(2.0, 3.0), (2,)),
    "FoldedDistribution": lambda: dist.FoldedDistribution(dist.Normal(1.0, 2.0)),
    "Independent": lambda: vector(2),
    "MaskedDistribution": lambda: dist.Gamma(2.0, 3.0).mask(False),
    "MixtureSameFamily": lambda: dist.MixtureSameFamily(
        dist.Categorical(T([0.2, 0.8])), dist.Gamma(T([1.0, 9.0]), T([2.0, 1.0]))
    ),
    "TransformedDistribution": lambda: dist.TransformedDistribution(
        dist.Binomial(12, 0.7), tr.AffineTransform(0.0, 0.1)
    ),
    "ZeroInflatedDistribution": lambda: dist.ZeroInflatedDistribution(
        dist.Gamma(2.0, 3.0), gate=T(0.3)
    ),
    "ZeroInflatedNegativeBinomial": lambda: dist.ZeroInflatedNegativeBinomial(
        T(4.0), probs=T(0.6), gate=T(0.3)
    ),
    "ZeroInflatedPoisson": lambda: dist.ZeroInflatedPoisson(T(4.0), gate=T(0.3)),
}

MIXED = [[0.0, 3.0], [2.0, -1.0]]
OTHERS = with_scalars(
    AVFMultivariateNormal=([1.0, -2.0], [[2.0, 0.0], [-1.0, 0.5]], [[[0.1, 0.1]], [[0.1, 0.1]]]),
    CoalescentTimes=([0.0, 0.5, 1.0],),
    DirichletMultinomial=([0.5, 4.0, 2.0], 5.0),
    GaussianScaleMixture=([1.0, 2.0], [0.0, 1.0], [1.0, 2.0]),
    MixtureOfDiagNormals=(MIXED, [[1.0, 2.0], [1.5, 1.0]], [0.0, 1.0]),
    MixtureOfDiagNormalsSharedCovariance=(MIXED, [1.0, 2.0], [0.0, 1.0]),
    OMTMultivariateNormal=([1.0, -2.0], [[2.0, 0.0], [-1.0, 0.5]]),
    OneOneMatching=(MIXED,),
    OneTwoMatching=([[0.0, 1.0], [0.5, 0.0], [1.0, -1.0], [0.0, 0.0]],),
    RelaxedBernoulli=(0.1, 0.2),
    RelaxedBernoulliStraightThrough=(0.5, 0.2),
    RelaxedOneHotCategorical=(2.0, [0.2, 0.5, 0.3]),
    RelaxedOneHotCategoricalStraightThrough=(2.0, [0.2, 0.5, 0.3]),
    SoftAsymmetricLaplace=(1.0, 2.0, 0.5, 0.7),
    SpanningTree=([0.0, 1.0, -1.0],),
    TruncatedPolyaGamma=(1.0,),
    VonMises=(2.0, 1.5),
    Wishart=(6.0, [[2.0, -1.0], [-1.0, 1.0]]),
) | {
    "DiscreteHMM": lambda: dist.DiscreteHMM(
        T([0.0, 1.0]), T(MIXED), dist.Normal(T([0.0, 2.0]), 1.0), duration=2
    ),
    "GaussianHMM": lambda: hmm(dist.GaussianHMM),
    "IndependentHMM": lambda: dist.IndependentHMM(hmm(dist.GaussianHMM).expand([2])),
    "LinearHMM": lambda: hmm(dist.LinearHMM),
    "LKJ": lambda: dist.LKJ(2, 2.0),
    "LKJCholesky": lambda: dist.LKJCholesky(2, 2.0),
    "LKJCholesky, 3 by 3": lambda: dist.LKJCholesky(3, 2.0),
    "LKJCorrCholesky": lambda: dist.LKJCorrCholesky(2, T(2.0)),
    "MaskedMixture": lambda: dist.MaskedMixture(
        T([True, False]), dist.Normal(0.0, 1.0), dist.Laplace(3.0, 2.0)
    ),
    "MaskedMixture, two supports": lambda: dist.MaskedMixture(
        T([True, False]), dist.Normal(0.0, 1.0), dist.Gamma(3.0, 2.0)
    ),
    "Multinomial": lambda: dist.Multinomial(5, T([0.2, 0.5, 0.3])),
    "Rejector": lambda: dist.Rejector(
        dist.Normal(0.0, 1.0), lambda x: (x > 0).to(x.dtype).log(), T(0.5).log()
    ),
    "SineBivariateVonMises": sine,
    "SineSkewed": lambda: dist.SineSkewed(dist.VonMises(T([0.5]), T([2.0])).to_event(1), T([0.6])),
}

NOT_SWEPT = {
    **dict.fromkeys(
        [
            "ConditionalTransform",
            "ConditionalTransformModule",
            "Distribution",
            "ExponentialFamily",
            "TorchDistribution",
            "Transform",
            "TransformModule",
        ],
        "abstract",
    ),
    **dict.fromkeys(
        [
            "CoalescentTimesWithRate",
            "GammaGaussianHMM",
            "GaussianMRF",
            "GroupedNormalNormal",
            "ImproperUniform",
            "LogNormalNegativeBinomial",
            "VonMises3D",
        ],
        "no sampler",
    ),
    "Unit": "the empty value of pyro.factor, which is refused",
}


def onto(transform, base=None):
    return dist.TransformedDistribution(base or vector(2), [transform])


def given(conditional):
    return onto(conditional.condition(T([0.5, -1.0])))


def correlations():
    return onto(tr.CorrCholeskyTransform(), vector(3))


# Each gives a distribution whose one transform is the named one.
TRANSFORMS = {
    name: lambda name=name: onto(getattr(tr, name)())
    for name in [
        "AbsTransform",
        "DiscreteCosineTransform",
        "ELUTransform",
        "ExpTransform",
        "HaarTransform",
        "LeakyReLUTransform",
        "Normalize",
        "OrderedTransform",
        "SigmoidTransform",
        "SoftmaxTransform",
        "SoftplusTransform",
        "StickBreakingTransform",
        "TanhTransform",
    ]
}
TRANSFORMS |= {
    name: lambda name=name: onto(getattr(tr, name)(), vector(2, 2))
    for name in [
        "LowerCholeskyTransform",
        "PositiveDefiniteTransform",
        "SoftplusLowerCholeskyTransform",
        "UnitLowerCholeskyTransform",
    ]
}
FLOWS = {
    "AffineAutoregressive": "affine_autoregressive",
    "AffineCoupling": "affine_coupling",
    "BatchNorm": "batchnorm",
    "BlockAutoregressive": "block_autoregressive",
    "Householder": "householder",
    "MatrixExponential": "matrix_exponential",
    "NeuralAutoregressive": "neural_autoregressive",
    "Permute": "permute",
    "Planar": "planar",
    "Polynomial": "polynomial",
    "Radial": "radial",
    "Spline": "spline",
    "SplineAutoregressive": "spline_autoregressive",
    "SplineCoupling": "spline_coupling",
    "Sylvester": "sylvester",
}
for name, maker in FLOWS.items():
    TRANSFORMS[name] = lambda maker=maker: onto(getattr(tr, maker)(2))
    if hasattr(tr, f"conditional_{maker}"):
        TRANSFORMS[f"Conditional{name}"] = lambda maker=maker: given(
            getattr(tr, f"conditional_{maker}")(2, 2)
        )
TRANSFORMS |= {
    "BatchNorm": lambda: onto(tr.batchnorm(2).eval()),
    "AffineTransform": lambda: onto(tr.AffineTransform(T([1.0, 2.0]), T([-3.0, 0.5]))),
    "CatTransform": lambda: onto(tr.CatTransform([tr.ExpTransform(), tr.ELUTransform()], -1)),
    "StackTransform": lambda: onto(tr.StackTransform([tr.ExpTransform(), tr.ELUTransform()], -1)),
    "ComposeTransform": lambda: onto(
        tr.ComposeTransform([tr.AffineTransform(0.0, -2.0), tr.ELUTransform()])
    ),
    "ComposeTransformModule": lambda: onto(dist.ComposeTransformModule([tr.spline(2)])),
    "IndependentTransform": lambda: onto(tr.IndependentTransform(tr.ELUTransform(), 1)),
    "CumulativeDistributionTransform": lambda: onto(
        tr.CumulativeDistributionTransform(dist.Laplace(0.5, 2.0))
    ),
    "PowerTransform": lambda: onto(tr.PowerTransform(T(-2.0)), dist.Gamma(3.0, 2.0)),
    "PositivePowerTransform": lambda: onto(tr.PositivePowerTransform(T(2.0))),
    "ReshapeTransform": lambda: onto(tr.ReshapeTransform((2,), (1, 2))),
    "LowerCholeskyAffine": lambda: onto(tr.LowerCholeskyAffine(T([1.0, -2.0]), tril())),
    "CorrCholeskyTransform": correlations,
    "CorrLCholeskyTransform": lambda: onto(tr.CorrLCholeskyTransform(), vector(3)),
    "CholeskyTransform": lambda: onto(
        tr.CholeskyTransform(), onto(tr.PositiveDefiniteTransform(), small(2, 2))
    ),
    "CorrMatrixCholeskyTransform": lambda: onto(
        tr.CorrMatrixCholeskyTransform(),
        onto(tr.CorrMatrixCholeskyTransform().inv, onto(tr.CorrCholeskyTransform(), small(3))),
    ),
    "SimplexToOrderedTransform": lambda: onto(
        tr.SimplexToOrderedTransform(T(0.5)), dist.Dirichlet(T([3.0, 4.0, 2.0]))
    ),
    "GeneralizedChannelPermute": lambda: onto(tr.GeneralizedChannelPermute(2), vector(2, 1, 1)),
    "ConditionalGeneralizedChannelPermute": lambda: onto(
        tr.conditional_generalized_channel_permute(2, 2).condition(T([0.5, -1.0])), vector(2, 1, 1)
    ),
}


def small(*shape):
    """Matrices made from these stay well conditioned in float32."""
    return dist.Normal(torch.full(shape, 0.2), 0.3).to_event(len(shape))
