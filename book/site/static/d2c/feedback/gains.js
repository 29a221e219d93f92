// The closed-loop half of D2C: gains for a plan.
import { naturalDamping, scaledWeights } from "../planning/damping.js";

/** @typedef {import("../planning/ilqr.js").Search} Search */

/** The plan with the gains for these weights of damping. With none, that is the plain iLQR gain.
 * @param {Search} search @param {number[]} doubt */
export function asPolicy(search, weights = [0, 0, 0], doubt = []) {
  const { plan, problem } = search;
  const step = search.model().backward(scaledWeights(problem.system, plan, weights), doubt, Infinity);
  if (!step) throw new Error("the simulator diverges right beside the plan, so it has no gain");
  return { ...plan, gains: step.K, limit: problem.task.tuning.ROOM * problem.limit };
}

/** The robust gain. It also pays for straying from the plan, and its feedback saturates.
 * @param {Search} search @param {Law} [law] the first plan's, if this is a replan */
export function robustPolicy(search, law = design(search)) {
  return { ...asPolicy(search, law.weights, search.problem.task.tuning.doubt), authority: law.authority, law };
}

/** @typedef {{weights: number[], authority: number[]}} Law */

/** The library's choice for this task, at the size of this plan. @param {Search} search @returns {Law} */
function design({ problem, plan }) {
  const { scales, rung, authority, VELOCITIES, CONTROLS } = problem.task.tuning;
  /** @type {number[]} */
  const own = scales.slice(problem.system.n);
  const squares = plan.controls.flatMap((u) => u.map((entry, a) => (entry / own[a]) ** 2));
  const rms = Math.sqrt(squares.reduce((sum, square) => sum + square) / squares.length);
  return {
    weights: [rung, VELOCITIES, CONTROLS].map((weight) => (rung ? weight * naturalDamping(problem, plan.cost) : 0)),
    authority: own.map((scale) => (authority ? authority * rms * scale : Infinity)),
  };
}
