# See docs/guides/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
images:
  # Name the image that you built and pushed.
  - {name: codedtrack, newName: registry.example.com/codedtrack, newTag: 0.1.0}
resources: [settings.yml, observer.yml, encoder.yml, worker.yml, monitor.yml, dashboard.yml]
