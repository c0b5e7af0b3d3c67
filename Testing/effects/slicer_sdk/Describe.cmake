# Writes down the description that Slicer would pack with the extension.

foreach(field HOMEPAGE CONTRIBUTORS DESCRIPTION ICONURL SCREENSHOTURLS DEPENDS)
  file(APPEND "${CMAKE_BINARY_DIR}/description.txt" "${field}=${EXTENSION_${field}}\n")
endforeach()
file(APPEND "${CMAKE_BINARY_DIR}/description.txt" "NAME=${PROJECT_NAME}\n")
