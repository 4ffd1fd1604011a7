<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <SourceOffsetX>3</SourceOffsetX>
    <SourceOffsetY>-4</SourceOffsetY>
    <ProjectionOffsetX>9</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <Matrix>
                     -450                   0                  -6                3150
                        0                -450                  -1               -1500
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <SourceToIsocenterDistance>303</SourceToIsocenterDistance>
    <SourceToDetectorDistance>452</SourceToDetectorDistance>
    <SourceOffsetX>1</SourceOffsetX>
    <SourceOffsetY>-1</SourceOffsetY>
    <ProjectionOffsetX>4</ProjectionOffsetX>
    <ProjectionOffsetY>1</ProjectionOffsetY>
    <Matrix>
         -157.41218264556                   0    423.715004165254                1361
        -1.87938524157182                -452  -0.684040286651338                 154
        0.939692620785908                   0   0.342020143325669                -303
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <SourceToIsocenterDistance>298</SourceToIsocenterDistance>
    <SourceToDetectorDistance>447</SourceToDetectorDistance>
    <SourceOffsetX>5</SourceOffsetX>
    <SourceOffsetY>2</SourceOffsetY>
    <ProjectionOffsetX>7</ProjectionOffsetX>
    <ProjectionOffsetY>4</ProjectionOffsetY>
    <Matrix>
         431.251206261008                   0    117.623964813405                2831
       -0.517638090205042                -447    1.93185165257814                1490
        0.258819045102521                   0  -0.965925826289068                -298
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <SourceToIsocenterDistance>301</SourceToIsocenterDistance>
    <SourceToDetectorDistance>451</SourceToDetectorDistance>
    <SourceOffsetX>2</SourceOffsetX>
    <SourceOffsetY>7</SourceOffsetY>
    <ProjectionOffsetX>12</ProjectionOffsetX>
    <ProjectionOffsetY>6</ProjectionOffsetY>
    <Matrix>
        -144.854158432018                   0   -427.221573407701                3912
       -0.939692620785908                -451   0.342020143325669                2856
       -0.939692620785908                   0   0.342020143325669                -301
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
