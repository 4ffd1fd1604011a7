<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                   0                   0
                        0                -450                   0                   0
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -153.909064496551                   0    422.861679353659                   0
                        0                -450                   0                   0
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         434.666621830081                   0    116.468570296134                   0
                        0                -450                   0                   0
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -153.909064496551                   0   -422.861679353659                   0
                        0                -450                   0                   0
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
