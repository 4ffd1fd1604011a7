<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                        1                   0                   0                   0
                        0                   1                   0                   0
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        0.342020143325669                   0  -0.939692620785908                   0
                        0                   1                   0                   0
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
       -0.965925826289068                   0  -0.258819045102521                   0
                        0                   1                   0                   0
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        0.342020143325669                   0   0.939692620785908                   0
                        0                   1                   0                   0
                        0                   0                   0                   1
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
