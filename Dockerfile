FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
# The workspace's other modules are not in the build context.
ENV GOWORK=off
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /coatcheck ./cmd/coatcheck \
 && mkdir /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /coatcheck /coatcheck
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
# The embedded store goes under the working directory. No COATCHECK_ variable
# is set here, since it would override your settings file.
# Give it COATCHECK_KEYS. A key made in the container would be lost with it, so
# there is no config folder to make one in.
ENV XDG_CONFIG_HOME=/dev/null
WORKDIR /data
VOLUME /data
EXPOSE 4180
ENTRYPOINT ["/coatcheck"]
CMD ["serve", "--listen", ":4180"]
