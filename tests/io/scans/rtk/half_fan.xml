<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <ProjectionOffsetX>50</ProjectionOffsetX>
    <ProjectionOffsetY>-7</ProjectionOffsetY>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                 -50               15000
                        0                -450                   7               -2100
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -200.893695535846                   0    405.760672187375               15000
         6.57784834550136                -450    2.39414100327968               -2100
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         421.725669574955                   0    164.764861610588               15000
         1.81173331571765                -450   -6.76148078402348               -2100
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -106.924433457256                   0   -439.962686519942               15000
        -6.57784834550136                -450    2.39414100327968               -2100
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
