package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"os"
)

const nodeSource = "clients/node"

// npmTarball returns what "npm pack" would, with the binary as the package's command. npm refuses it on another platform.
func npmTarball(p platform, binary []byte) (file, error) {
	text, err := os.ReadFile(nodeSource + "/package.json")
	if err != nil {
		return file{}, err
	}
	var known struct {
		Name, Version string
		Files         []string
	}
	// The values stay as they are written, since the order of an export's conditions counts.
	var manifest map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(text, &known), json.Unmarshal(text, &manifest)); err != nil {
		return file{}, err
	}
	manifest["os"], manifest["cpu"] = fmt.Appendf(nil, "[%q]", p.nodeOS), fmt.Appendf(nil, "[%q]", p.nodeCPU)
	manifest["bin"] = fmt.Appendf(nil, `{"coatcheck": %q}`, p.binaryPath())
	text, err = json.MarshalIndent(manifest, "", "  ")
	if err != nil {
		return file{}, err
	}
	files, err := sourceFiles(nodeSource, append(known.Files, "LICENSE", "README.md")...)
	if err != nil {
		return file{}, err
	}

	var out bytes.Buffer
	compressed := gzip.NewWriter(&out)
	archive := tar.NewWriter(compressed)
	for _, f := range append(files, file{"package.json", text, 0o644}, file{p.binaryPath(), binary, 0o755}) {
		if err := archive.WriteHeader(&tar.Header{Name: "package/" + f.name, Mode: int64(f.mode), Size: int64(len(f.data))}); err != nil {
			return file{}, err
		}
		if _, err := archive.Write(f.data); err != nil {
			return file{}, err
		}
	}
	err = errors.Join(archive.Close(), compressed.Close())
	return file{fmt.Sprintf("%s-%s-%s-%s.tgz", known.Name, known.Version, p.nodeOS, p.nodeCPU), out.Bytes(), 0o644}, err
}
