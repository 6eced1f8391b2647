"""The compiled kernel's density beside the PyMC model's."""

import numpy as np


def _log_volume(jacobian, n_constraints):
    if not n_constraints:
        return np.linalg.slogdet(jacobian)[1]
    return np.log(np.linalg.svd(jacobian, compute_uv=False)[:-n_constraints]).sum()


def assert_kernel_density_is_pymc(pymc_model):
    """The change of variables is differentiated numerically, and so checked as well."""
    transition = pymc_model.bayesmix_structure.transition()
    chain, rng = transition._chain, np.random.default_rng(2)
    (part,) = chain.parts
    part.guide.margins[2] = 0.3 * part.guide.margins[1]
    logp = pymc_model.compile_logp(mode="FAST_COMPILE")

    def point_at(position):
        part.place(position)
        return {name: value.copy() for name, value in transition.current_point().items()}

    def flat(position):
        return np.concatenate([np.ravel(value) for value in point_at(position).values()])

    gaps, size = [], len(part.point.position)
    normals = part.frame.normals.reshape(part.block.problem.constraints.shape)
    for position in rng.normal(size=(3, size)):
        jacobian = [
            8 * (flat(position + h) - flat(position - h))
            - (flat(position + 2 * h) - flat(position - 2 * h))
            for h in 2e-3 * np.eye(size)
        ]
        theirs = logp(point_at(position)) + _log_volume(jacobian, len(normals))
        # Along a constraint's normal, z is noise that the PyMC point does not hold.
        ours = (
            part.place(position) + np.sum((normals @ position[size - normals.shape[1] :]) ** 2) / 2
        )
        if np.isfinite(ours) or np.isfinite(theirs):
            gaps.append(ours - theirs)
    assert len(gaps) > 1
    assert np.ptp(gaps) < 1e-8
