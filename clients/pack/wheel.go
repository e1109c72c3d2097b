package main

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
)

const pythonSource = "clients/python"

// A project is the part of pyproject.toml that a wheel repeats.
type project struct {
	Name, Version, Description string
	RequiresPython             string `toml:"requires-python"`
	Classifiers, Dependencies  []string
}

func (p project) metadata() []byte {
	text := fmt.Appendf(nil, "Metadata-Version: 2.1\nName: %s\nVersion: %s\nSummary: %s\nRequires-Python: %s\n", p.Name, p.Version, p.Description, p.RequiresPython)
	for _, classifier := range p.Classifiers {
		text = fmt.Appendf(text, "Classifier: %s\n", classifier)
	}
	for _, dependency := range p.Dependencies {
		text = fmt.Appendf(text, "Requires-Dist: %s\n", dependency)
	}
	return text
}

// wheel returns the Python package in PyPA's "Binary distribution format".
func wheel(p platform, binary []byte) (file, error) {
	var settings struct{ Project project }
	if _, err := toml.DecodeFile(pythonSource+"/pyproject.toml", &settings); err != nil {
		return file{}, err
	}
	license, err := os.ReadFile("LICENSE")
	if err != nil {
		return file{}, err
	}
	files, err := sourceFiles(pythonSource+"/src", "coatcheck")
	if err != nil {
		return file{}, err
	}
	about := []byte("Wheel-Version: 1.0\nGenerator: coatcheck\nRoot-Is-Purelib: false\n")
	for tag := range strings.SplitSeq(p.wheelTag, ".") {
		about = fmt.Appendf(about, "Tag: py3-none-%s\n", tag)
	}
	name := settings.Project.Name + "-" + settings.Project.Version
	info := name + ".dist-info/"
	files = append(files,
		file{"coatcheck/" + p.binaryPath(), binary, 0o755},
		file{info + "METADATA", settings.Project.metadata(), 0o644},
		file{info + "WHEEL", about, 0o644},
		file{info + "LICENSE", license, 0o644},
		file{info + "entry_points.txt", []byte("[console_scripts]\ncoatcheck = coatcheck.__main__:main\n"), 0o644},
	)
	data, err := zipped(append(files, recordOf(files, info+"RECORD")))
	return file{name + "-py3-none-" + p.wheelTag + ".whl", data, 0o644}, err
}

// recordOf returns the list of a wheel's files, which names itself too.
func recordOf(files []file, name string) file {
	var text []byte
	for _, f := range files {
		hash := sha256.Sum256(f.data)
		text = fmt.Appendf(text, "%s,sha256=%s,%d\n", f.name, base64.RawURLEncoding.EncodeToString(hash[:]), len(f.data))
	}
	return file{name, fmt.Appendf(text, "%s,,\n", name), 0o644}
}

func zipped(files []file) ([]byte, error) {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for _, f := range files {
		// A fixed time, so that one source gives one wheel. The format has none before 1980.
		header := &zip.FileHeader{Name: f.name, Method: zip.Deflate, Modified: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)}
		header.SetMode(f.mode)
		entry, err := archive.CreateHeader(header)
		if err != nil {
			return nil, err
		}
		if _, err := entry.Write(f.data); err != nil {
			return nil, err
		}
	}
	err := archive.Close()
	return out.Bytes(), err
}
