<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>300</SourceToIsocenterDistance>
    <SourceToDetectorDistance>450</SourceToDetectorDistance>
    <OutOfPlaneAngle>10</OutOfPlaneAngle>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -450                   0                   0                   0
                        0   -443.163488855494   -78.1416799501186                   0
                        0   -0.17364817766693   0.984807753012208                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -153.909064496551                   0    422.861679353659                   0
        -73.4291600249407   -443.163488855494   -26.7260285762481                   0
        0.925416578398323   -0.17364817766693   0.336824088833465                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <Matrix>
         434.666621830081                   0    116.468570296134                   0
        -20.2245549873965   -443.163488855494    75.4790667734343                   0
        0.254887002244179   -0.17364817766693  -0.951251242564198                -300
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>290</GantryAngle>
    <Matrix>
        -153.909064496551                   0   -422.861679353659                   0
         73.4291600249407   -443.163488855494   -26.7260285762481                   0
       -0.925416578398323   -0.17364817766693   0.336824088833465                -300
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
