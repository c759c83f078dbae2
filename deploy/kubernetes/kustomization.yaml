# Needs a Secret named adaf, with ADAF_API_KEYS and POSTGRES_PASSWORD. See docs/operations.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - adaf.yaml
  - postgres.yaml
images:
  # Set newName to where you pushed the image.
  - name: adaf
    newName: localhost/adaf
    newTag: 0.1.0
