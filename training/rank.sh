# rank.sh FOLDER ARGUMENT...: run `ctrecon ARGUMENT...` as one rank, and leave its exit status in
# FOLDER. torchrun itself exits with 1 whether a rank stopped cleanly or failed.

trap : TERM USR1 INT # torchrun signals the whole process group, so ctrecon has the signal too
ctrecon "${@:2}"
status=$?
echo "$status" >"$1/$RANK"
exit "$status"
