FROM denoland/deno:2.9.6
WORKDIR /app
# Only the bundle is copied, so no key gets into the image.
COPY --chown=1993:1993 app.js .
# This is the image's user "deno". Kubernetes can check runAsNonRoot only against a number.
USER 1993:1993
# In this form no shell stands between SIGTERM and the program.
CMD ["run", "--allow-net", "--allow-read=/tls", "--allow-env=NODE_NAME", "app.js"]
