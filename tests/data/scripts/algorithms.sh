# The other algorithms of MultiDimFit.
# tolerance: 0.02
combineCards.py ggtag=ggtag.txt vbftag=vbftag.txt control=control.txt > all.txt
text2workspace.py all.txt -m 300 -o ws.root -P HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel \
  --PO 'map=.*/ggH:a[1,-5,10]' --PO 'map=.*/qqH:b[1,-5,10]' --PO 'map=nothing:ratio=expr;;ratio("@0/(@1+6)",a,b)'
fit="combine -M MultiDimFit ws.root -m 300"
$fit -n .cross --algo cross --cl 0.68
$fit -n .contour --algo contour2d --cl 0.9 --points 4 --firstPoint 1 --lastPoint 3
$fit -n .impact --algo impact -P jes --saveSpecifiedNuis theory --saveSpecifiedFunc ratio
$fit -n .fast --algo grid --fastScan --points 4 -P a --rMin 0 --rMax 3 --floatOtherPOIs 1
$fit -n .cube --algo grid --points 8 -P a -P b -P jes --setParameterRanges a=0,3:b=0,2:jes=-1,1
$fit -n .square --algo grid --points 4 -P a --squareDistPoiStep --centeredRange 1 --trackParameters ratio,MH
$fit -n .point --algo fixed --setParameters a=2,b=0.5 --saveSpecifiedNuis lumi
$fit -n .open --algo singles --setParameterRanges a=0,1.5 --autoBoundsPOIs a
