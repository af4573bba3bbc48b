# A circle on Kubernetes: kubectl apply -k deploy. docs/deployment.md has the steps that follow.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: freehold

images:
  # Where you have pushed the image of deploy/Dockerfile.
  - { name: freehold, newName: freehold, newTag: 0.1.0 }

resources:
  - kubernetes/bootstrap.yaml
  - kubernetes/executor.yaml
  - kubernetes/witness.yaml
  - kubernetes/indexer.yaml
  # Vendors. Leave out those that others run for you.
  - kubernetes/wake.yaml
  - kubernetes/blindpeer.yaml
  - kubernetes/gateway.yaml

patches:
  - path: kubernetes/every-pod.yaml
    target: { kind: StatefulSet }
  - path: kubernetes/every-node.yaml
    target: { kind: StatefulSet, name: executor|witness|indexer|wake|blindpeer|gateway }

# Its name changes with its content, so a change of config is a rolling restart.
configMapGenerator:
  - name: freehold
    files:
      - config/bootstrap.toml
      - config/executor.toml
      - config/witness.toml
      - config/indexer.toml
      - config/wake.toml
      - config/blindpeer.toml
      - config/gateway.toml
