<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <InPlaneAngle>2</InPlaneAngle>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
        -449.725872158593   -15.7047735161254                   0                   0
         15.7047735161254   -449.725872158593                   0                   0
                        0                   0                   1                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -153.815307252943   -15.7047735161254    422.604083443937                   0
         5.37134888888239   -449.725872158593    -14.757659784217                   0
        0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         434.401834668361   -15.7047735161254    116.397620789986                   0
        -15.1696463352461   -449.725872158593   -4.06469448499495                   0
        0.258819045102521                   0  -0.965925826289068                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -153.815307252943   -15.7047735161254   -422.604083443937                   0
         5.37134888888239   -449.725872158593     14.757659784217                   0
       -0.939692620785908                   0   0.342020143325669                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
