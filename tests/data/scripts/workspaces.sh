# The flags of text2workspace.py and combineCards.py, and what a saved workspace keeps.
combineCards.py ggtag=ggtag.txt vbftag=vbftag.txt control=control.txt > all.txt
physics="-P HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel"
grep -v group all.txt > plain.txt
text2workspace.py plain.txt -m 300 -o stat.root --stat
combine -M Significance stat.root -m 300 -n .stat
text2workspace.py all.txt -m 300 -o fewer.root --X-exclude-nuisance 'j|lu'
combine -M Significance fewer.root -m 300 -n .fewer
text2workspace.py all.txt -m 300 -o product.root $physics --PO 'map=.*/ggH:k[1,0,5]' --PO 'map=vbftag/.*H:p=prod;;p(k,2)' \
  --PO 'map=.*/wjets:w[0.5,0,3]' --PO turnoff=qqH
combine -M MultiDimFit product.root -m 300 -n .product --algo singles
combine -M MultiDimFit product.root -m 300 -n .asimov -t -1 --setParameters k=2,w=1
combine -M Significance all.txt -m 300 -n .direct --text2workspace=--channel-masks --setParameters 'rgx{mask_v.*}=1'
text2workspace.py all.txt -m 300 -o ws.root --channel-masks
combine -M MultiDimFit ws.root -m 300 -n .saved --saveWorkspace --setParameters mask_vbftag=1,lumi=1 --freezeParameters lumi --rMin -1 --rMax 5
saved="higgsCombine.saved.MultiDimFit.mH300.root -m 300"
combine -M MultiDimFit $saved -n .again --algo singles --saveSpecifiedNuis jes
combine -M MultiDimFit $saved -n .unmasked --snapshotName MultiDimFit --setParameters mask_vbftag=0 --algo singles
combine -M MultiDimFit $saved -n .skip --snapshotName MultiDimFit --skipInitialFit --algo grid --points 3
combine -M Significance $saved -n .postfit --snapshotName MultiDimFit -t -1 --expectSignal 1 --toysFrequentist --bypassFrequentistFit
combine -M Significance $saved -n .prefit --snapshotName MultiDimFit -t -1 --expectSignal 1
combine -M AsymptoticLimits $saved -n .blind --snapshotName MultiDimFit --run blind --rRelAcc 0.001 --setParameterRanges r=0,5
text2workspace.py control.txt -o control.root --X-allow-no-signal
combine -M MultiDimFit control.root -n .control --redefineSignalPOIs top_norm --algo singles
