#!/usr/bin/env bash
# TLS for a Dask cluster whose members all hold one secret file. See docs/sweeps.md.
#
#   dask-tls.sh key FILE        make the file: a private key and its certificate
#   dask-tls.sh settings FILE   print Dask's settings for it
set -euo pipefail
file=$(realpath "${2:?usage: dask-tls.sh key|settings FILE}")

case $1 in
key)
    [[ ! -e $file ]] || { echo "$file exists; remove it to make a new key" >&2 && exit 2; }
    umask 077
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -noenc -days 3650 \
        -subj /CN=fluidbed -keyout - -out - >"$file.part"
    mv "$file.part" "$file"
    ;;
settings)
    cat <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$file"
      scheduler: {cert: "$file"}
      worker: {cert: "$file"}
      client: {cert: "$file"}
YAML
    ;;
*) echo "usage: dask-tls.sh key|settings FILE" >&2 && exit 2 ;;
esac
