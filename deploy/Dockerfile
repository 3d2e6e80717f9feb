# Put the program beside this file first. BASE needs a C library as new as the one it was built with.
ARG BASE=debian:bookworm-slim
FROM $BASE
COPY quorate /usr/local/bin/quorate
USER 7400:7400
ENTRYPOINT ["/usr/local/bin/quorate"]
