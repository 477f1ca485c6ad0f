"""The Levenberg–Marquardt step: `step` sets it up, `loop` is Algorithm 2, the rest are its rules.

Notation: f = ½‖F‖² is the loss, m the model, λ = M‖F‖ the damping, and η an estimate of ‖J‖².
"""
