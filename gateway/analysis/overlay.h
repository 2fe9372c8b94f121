#pragma once

#include "gateway/analysis/image_file.h"
