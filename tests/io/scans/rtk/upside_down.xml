<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>3</ProjectionOffsetY>
    <InPlaneAngle>180</InPlaneAngle>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                      450 -5.51091059616309e-14                  -6                1800
      5.51091059616309e-14                 450                  -3                 900
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
         148.270908771836 -5.51091059616309e-14   -424.913800213613                1800
        -2.81907786235771                 450   -1.02606042997706                 900
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
        -436.219536100696 -5.51091059616309e-14     -110.6730153384                1800
       -0.776457135307616                 450    2.89777747886719                 900
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
         159.547220221267 -5.51091059616309e-14    420.809558493705                1800
         2.81907786235774                 450   -1.02606042997696                 900
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
