<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>3</ProjectionOffsetY>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                  -6                1800
                        0                -450                  -3                 900
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -159.547220221266                   0    420.809558493705                1800
        -2.81907786235772                -450   -1.02606042997701                 900
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         433.113707559466                   0    122.264125253869                1800
       -0.776457135307563                -450     2.8977774788672                 900
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -148.270908771836                   0   -424.913800213613                1800
         2.81907786235772                -450   -1.02606042997701                 900
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
