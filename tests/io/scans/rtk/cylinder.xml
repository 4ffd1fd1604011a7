<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <ProjectionOffsetX>25</ProjectionOffsetX>
    <ProjectionOffsetY>4</ProjectionOffsetY>
    <RadiusCylindricalDetector>450</RadiusCylindricalDetector>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                 -25                7500
                        0                -450                  -4                1200
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -177.401380016199                   0    414.311175770517                7500
        -3.75877048314363                -450   -1.36808057330268                1200
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         428.196145702518                   0    140.616715953361                7500
        -1.03527618041008                -450    3.86370330515627                1200
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -130.416748976903                   0     -431.4121829368                7500
         3.75877048314363                -450   -1.36808057330268                1200
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
