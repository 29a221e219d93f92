<mujoco model="arm">
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" damping="0.05"/>
    <geom type="capsule" size="0.025" contype="0" conaffinity="0"/>
  </default>
  <worldbody>
    <body name="upper">
      <joint name="shoulder"/>
      <geom fromto="0 0 0 0 0 -0.3" mass="1"/>
      <body name="lower" pos="0 0 -0.3">
        <joint name="elbow"/>
        <geom fromto="0 0 0 0 0 -0.3" mass="0.7"/>
        <site name="hand" pos="0 0 -0.3"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <!-- Holding the arm straight out would take 4.6 N m at the shoulder. -->
    <motor name="shoulder" joint="shoulder" ctrlrange="-2.5 2.5"/>
    <motor name="elbow" joint="elbow" ctrlrange="-1.5 1.5"/>
  </actuator>
  <keyframe>
    <key name="hanging" qpos="0 0"/>
    <key name="upright" qpos="3.141592653589793 0"/>
  </keyframe>
</mujoco>
