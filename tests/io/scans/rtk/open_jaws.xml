<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <ProjectionOffsetX>30</ProjectionOffsetX>
    <ProjectionOffsetY>-12</ProjectionOffsetY>
    <CollimationUInf>26</CollimationUInf>
    <CollimationUSup>66</CollimationUSup>
    <CollimationVInf>42</CollimationVInf>
    <CollimationVSup>26</CollimationVSup>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                 -30                9000
                        0                -450                  12               -3600
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -182.099843120128                   0    412.601075053889                9000
         11.2763114494309                -450    4.10424171990803               -3600
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         426.902050477005                   0    145.446345084806                9000
         3.10582854123025                -450   -11.5911099154688               -3600
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -125.718285872974                   0   -433.122283653429                9000
        -11.2763114494309                -450    4.10424171990803               -3600
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
