<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <SourceOffsetX>20</SourceOffsetX>
    <SourceOffsetY>5</SourceOffsetY>
    <ProjectionOffsetX>30</ProjectionOffsetX>
    <ProjectionOffsetY>8</ProjectionOffsetY>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                 -10               12000
                        0                -450                  -3                3150
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
         -163.30599070441                   0    419.441477920402               12000
        -2.81907786235772                -450   -1.02606042997701                3150
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         432.078431379056                   0    126.127828559025               12000
       -0.776457135307563                -450     2.8977774788672                3150
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -144.512138288692                   0   -426.281880786915               12000
         2.81907786235772                -450   -1.02606042997701                3150
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
